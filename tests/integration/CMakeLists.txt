flextx_suite(integration)
