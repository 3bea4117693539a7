"""Reading logs from files and data frames, as people really save them.

A log is read in two stages. A reader for the file's format makes a `Table`, whose cells are still
as they were typed. Then the chosen columns of that table become numbers, and `Trajectories`.

    reading.py      `read_log`: finds the files, and picks a reader. Reads Parquet and workbooks.
    columns.py      The user's choice of columns, and how it is matched to a header.
    tables.py       `Table`, and the search for a header among title rows.
    text_tables.py  The reader of delimited text.
    arrays.py       The reader of .npz, .mat and HDF5.
    frames.py       The second stage, and `from_frame`, which needs no other.
    cells.py        Cells as numbers.
    times.py        A column of times as seconds.
"""
