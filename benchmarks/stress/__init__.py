"""Many seeded random problems, each judged by an independent solve in float64."""
