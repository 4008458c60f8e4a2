flextx_suite(poolers)
