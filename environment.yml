name: hpcocp
channels:
  - conda-forge
dependencies:
  - python =3.12
  - petsc * *real*
  - petsc4py
  - mpich
  - mpi4py
  - h5py * mpi_mpich*
  - numpy >=2
  - scipy
  - meshio
  - python-gmsh
  - netcdf4
  - pydantic >=2
  - tomli-w
  - fenics-basix
  - matplotlib-base
  - jinja2
  - python-dateutil
  - cmake
  - ninja
  - pip
  - setuptools >=68
  - pytest
  - hypothesis
  - ruff
  - mypy
