# Suite.repair, with its defaults.
name: suite
_target_: experiments.suites.suite_repair
