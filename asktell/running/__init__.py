"""Running a campaign: workers, time limits, signals and progress."""
