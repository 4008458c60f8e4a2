// What all of flextx's own threads have in common.
#pragma once

#include <functional>
#include <thread>

#include "tm/runtime/settings.hpp"

namespace flextx::tm {

// It takes no signals.
std::thread start_background_thread(std::function<void()> body);
// Holds off a fork, and reports what the task throws.
void run_task(const std::function<void()>& task, const Diagnostics& report);

}  // namespace flextx::tm
