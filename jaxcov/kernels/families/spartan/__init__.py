"""Hristopulos's Spartan and Bessel-Lommel families."""
