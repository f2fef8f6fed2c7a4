"""`vae demo --sumo`: a car breaks down on a motorway that Eclipse SUMO simulates."""
