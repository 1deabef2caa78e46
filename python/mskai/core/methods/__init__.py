"""DOA estimators: MS-KAI-ESPRIT, the methods that it is compared with, and maximum-likelihood refinement."""
