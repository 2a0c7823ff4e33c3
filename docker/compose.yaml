# mkdir -p results && docker compose -f docker/compose.yaml run --rm poisson
# On ARM, set BASE=dolfinx/dolfinx:v0.11.0.
x-demo: &demo
  image: dolfinx_cr
  build:
    context: ..
    dockerfile: docker/Dockerfile
    args:
      BASE: ${BASE:-debian:13-slim}
  user: ${HOST_USER:-1000:1000}
  shm_size: 1gb
  volumes:
    - ../results:/results

services:
  poisson: *demo
  parallel: { <<: *demo, command: mpirun -n 2 python3 demos/poisson.py }
  hp_lshape: { <<: *demo, command: python3 demos/hp_lshape.py }
  hp_adaptive: { <<: *demo, command: python3 demos/hp_adaptive.py }
  darcy: { <<: *demo, command: python3 demos/darcy.py }
  error_bound: { <<: *demo, command: python3 demos/error_bound.py }
  eigenvalue_bounds: { <<: *demo, command: python3 demos/eigenvalue_bounds.py }
  tutorial: { <<: *demo, command: python3 demos/tutorial.py }
  # Start it with `up lab`, and open the address with the token that it prints.
  lab:
    <<: *demo
    command: lab
    ports: ["127.0.0.1:8888:8888"]
  stokes: { <<: *demo, command: python3 demos/stokes.py }
  navier_stokes: { <<: *demo, command: python3 demos/navier_stokes.py }
  navier_stokes_ufl: { <<: *demo, command: python3 demos/navier_stokes_ufl.py }
  cavity: { <<: *demo, command: python3 demos/cavity.py }
  vortex_street: { <<: *demo, command: python3 demos/vortex_street.py }
  mantle_convection: { <<: *demo, command: python3 demos/mantle_convection.py }
  cylinder_3d: { <<: *demo, command: mpirun -n 2 python3 demos/cylinder_3d.py }
  eigenvalues: { <<: *demo, command: python3 demos/eigenvalues.py }
  cook: { <<: *demo, command: python3 demos/cook.py }
  heat: { <<: *demo, command: python3 demos/heat.py }
  hyperelasticity: { <<: *demo, command: python3 demos/hyperelasticity.py }
  transport: { <<: *demo, command: python3 demos/transport.py }
  mandel: { <<: *demo, command: python3 demos/mandel.py }
  cahn_hilliard: { <<: *demo, command: python3 demos/cahn_hilliard.py }
  thermal_stress: { <<: *demo, command: python3 demos/thermal_stress.py }
  buckling: { <<: *demo, command: python3 demos/buckling.py }
  rubber: { <<: *demo, command: python3 demos/rubber.py }
  sphere: { <<: *demo, command: python3 demos/sphere.py }
  paper: { <<: *demo, command: python3 demos/paper.py }
  tests: { <<: *demo, command: python3 -m pytest -q -m core }
