"""The node `rotavg_frontend`: images in, edges and odometry out."""
