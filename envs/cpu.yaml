name: cwtracks
channels: [conda-forge]
dependencies:
  - python=3.11
  - pip
  - pip:
      - -r cpu.txt
