"""The constraint sets of divide and concur. Arrays in, arrays out."""
