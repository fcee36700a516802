packages:
  - packages/*
  - tests
  - bench
onlyBuiltDependencies:
  - esbuild
ignoredBuiltDependencies:
  - protobufjs
