"""MMC control: predictive, after Disfani 2015, chapter 6, and carrier PWM as its baseline."""
