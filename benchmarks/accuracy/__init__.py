"""Made-up posteriors whose answers are known."""
