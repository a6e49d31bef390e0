"""The experiments of Kekatos, Zhang, Giannakis and Baldick, and their claims checked."""
