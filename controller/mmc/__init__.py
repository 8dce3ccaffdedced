"""MMC control: predictive, after Disfani 2015, chapter 6, and carrier PWM as its baseline."""

KINDS = {"mmc_mpc": "predictive:MmcMpc", "mmc_pwm": "pwm:MmcPwm"}
