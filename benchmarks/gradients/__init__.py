"""Problems of many parameters, which "auto" samples by Hamiltonian steps."""
