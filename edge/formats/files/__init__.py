"""Reading any mix of RINEX files and raw logs as one series of records."""
