"""How a row's misfit is measured: squares, Huber's loss, or a family's deviance."""
