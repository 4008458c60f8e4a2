#pragma once

#include "tm/engine/settings.hpp"
#include "tx_api/config/source.hpp"

namespace flextx::api {

// The file named by FLEXTX_CONFIG, else ./flextx.toml.
base::Path default_config_path();

// Checks the whole file and loads its foreign switches, and connects to nothing. Throws ConfigError.
tm::Settings load_config(const Source& source);
inline tm::Settings load_config(const base::Path& file) { return load_config(Source{file}); }

// The definition of a resource that a program adds, as the log keeps it: with each ${...} as it was written.
// Both throw ConfigError.
std::string to_stored_resource(const std::string& name, const Source& definition);
tm::ResourceSettings read_stored_resource(const std::string& name, std::string_view stored);
// Two branches on one SQLite file would wait for each other.
bool share_a_file(const tm::ResourceSettings& a, const tm::ResourceSettings& b);

}  // namespace flextx::api
