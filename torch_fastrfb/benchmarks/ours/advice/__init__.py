"""Does the monitor name what is wrong with a game, and does its advice help?"""
