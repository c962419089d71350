"""What the readers share: the parsing of columns, numbers, text, geometry, DXF, XML and ASEG-GDF2."""
