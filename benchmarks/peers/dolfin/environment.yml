name: dolfin-adjoint-peer
channels:
  - conda-forge
dependencies:
  - dolfin-adjoint
  - fenics-dolfin
  - scipy
