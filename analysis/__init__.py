"""The identity method, from raw spectra to multiplicity moments with joint errors."""
