"""From a scenario file to an assembly that is ready to run. `build.load_scenario` is the way in."""
