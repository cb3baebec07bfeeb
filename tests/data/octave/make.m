% Writes the other files in this folder. They are from Octave 7.3: octave make.m
A = sparse(logical([1 0 1; 0 1 1; 1 1 0; 0 0 1])); y = [1; 2; 3; 4];
full_logical = full(A);
all_true = sparse(true(2, 3));
z = [1+2i 3 4; 5 6-1i 7];
sparse_z = sparse(z);
singles = single([1 2 3; 4 5 6]);
integers = int16([1 2 3; 4 5 6]);
cube = reshape(1:24, 2, 3, 4) + 0;
span = 2:2:8;
number = 7;
none = [];
identity = eye(3);
cells = reshape(num2cell(1:12), 3, 4);
sparse_cells = {A, !A};
text = "notes";
bare = struct();
data.inner.M = A; data.inner.v = y;
save -v7 v7.mat
save -v6 v6.mat
save -hdf5 hdf5.mat
