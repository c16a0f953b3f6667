name: scipy-peer
channels:
  - conda-forge
dependencies:
  - python =3.12
  - scipy
  - scikit-fem
  - scikit-sparse >=0.5
