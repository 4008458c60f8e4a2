#pragma once

#include <mysql.h>

#include <flextx/value.hpp>

namespace flextx::rm::mysql {

// Runs one statement with its :name parameters bound. Throws xa::Failure.
Result execute(MYSQL* connection, std::string_view sql, const Parameters& parameters);

}  // namespace flextx::rm::mysql
