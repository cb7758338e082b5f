# The dependencies only: activate the environment, then install cwtracks in it with pip.
name: cwtracks-cuda
channels: [conda-forge]
dependencies:
  - python=3.11
  - pip
  - pip:
      - -r cuda.txt
