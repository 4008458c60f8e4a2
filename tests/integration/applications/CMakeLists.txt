flextx_suite(applications)
