"""The report on a whole site for a shift, a day or a month."""
