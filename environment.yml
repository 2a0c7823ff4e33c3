name: dolfinx_cr
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - petsc4py
  - slepc4py
  - numpy>=2
  - scipy>=1.13
  - matplotlib-base>=3.8
  - h5py>=3.10
  - setuptools
  - pip
