#pragma once

#include "sql/placeholders.hpp"

namespace flextx::rm::postgres {

// For a session that a pooler lends to other clients. Throws with XAER_INVAL if the statement's text shows
// that it would leave something there when its transaction ends. What a function does cannot be seen.
void require_no_session_state(const sql::Placeholders& statement, sql::Dialect dialect);

}  // namespace flextx::rm::postgres
