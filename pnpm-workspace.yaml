packages:
  - packages/*
  - tests
  - bench
onlyBuiltDependencies:
  - esbuild
