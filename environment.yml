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
  - sqlite >=3.46  # an older one would replace the library that Python needs
  - pip
  - setuptools >=68
  - pytest
  - hypothesis
  - ruff
  - mypy
