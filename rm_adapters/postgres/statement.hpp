#pragma once

#include <libpq-fe.h>

#include <flextx/value.hpp>

#include "xa/placeholders.hpp"

namespace flextx::rm::postgres {

// These throw xa::Failure.

// Finds a statement's :name parameters, and refuses it if it would begin or end a transaction.
xa::Placeholders scan_statement(PGconn* connection, std::string_view sql);

// A place for one statement that the server keeps prepared. Its text and its types must not change.
struct Kept {
  const char* name;
  bool is_prepared = false;
};

// Runs a statement with its parameters bound. If `owes_begin` is set, a BEGIN goes in the same round trip,
// and it is cleared.
Result execute(PGconn* connection, const xa::Placeholders& statement, const Parameters& parameters,
               bool& owes_begin, Kept* kept = nullptr);

}  // namespace flextx::rm::postgres
