"""The parts of `SampledKaczmarz`."""
