"""Monte Carlo experiments of the MS-KAI-ESPRIT paper, for any array. `plotting.study` draws their results."""
