// What a glance at a statement's text can tell. Each answer errs on the side of "no".
#pragma once

#include <string_view>

namespace flextx::rm::mysql {

// Whether it is one statement that only reads or changes rows, and so cannot commit.
bool is_plain_work(std::string_view sql);

// Whether it begins with a SET of variables that can run nothing else.
bool sets_unique_checks(std::string_view sql);

// Whether it may change the session beyond the end of the transaction. This one errs on the side of "yes".
bool may_leave_state(std::string_view sql);

}  // namespace flextx::rm::mysql
