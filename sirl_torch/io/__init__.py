"""What passes between this package and the outside.

- `logs`: recorded data, read from files and frames.
- `export`: a controller, written for deployment.
- `fmu`, `fmi`: a functional mock-up unit as a plant.
- `python_control`: that library's systems, in both directions.
"""
