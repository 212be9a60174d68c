"""The midbrain, pons, medulla and peduncles, by the landmarks of the scan itself."""
