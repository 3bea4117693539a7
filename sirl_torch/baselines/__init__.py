"""The methods that the paper compares with. Only these may read f or g."""
