"""The tuning, mode search and calibration of Bon, Lee and Drovandi (2021)."""
