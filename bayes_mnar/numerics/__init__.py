"""Newton's method, links, quadrature, compiled helpers and threads. None knows of a study."""
