# The dependencies only: activate the environment, then install cwtracks in it with pip.
name: cwtracks
channels: [conda-forge]
dependencies:
  - python=3.11
  - pip
  - pip:
      - -r cpu.txt
