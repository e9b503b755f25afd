"""From users' containers to one validated `Observations`. Refusals of data live here."""
