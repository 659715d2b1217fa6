"""The methods that the Wiener filter is compared with."""
