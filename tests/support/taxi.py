import gymnasium as gym

# Each version of Gymnasium registers only its own latest Taxi.
TAXI = next(name for name in gym.registry if name.startswith("Taxi-v"))
