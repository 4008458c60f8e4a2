// Ways to bring a transaction to the point that a test is about. Each throws if it does not get there.
#pragma once

#include <functional>
#include <string>

#include "tests/support/bank.hpp"
#include "tests/support/hooked/resource.hpp"

namespace flextx::test {

// Opens TX, begins, and adds 5 to the first account everywhere.
void begin_with_deposit(const Bank& bank);

// A hook that waits until the bank's databases have prepared, takes the step, and then votes.
HookedResource::Hook between_phases(const Bank& bank, std::function<void()> step, int vote = XA_OK);

// Configures the bank with another URL for one of its databases.
void reroute(const Bank& bank, Engine engine, const std::string& url, const std::string& more = "");

// Commits the work and closes TX, with the engine's branch still prepared and the decision in the log.
void leave_undelivered(Bank& bank, Engine engine,
                       const std::function<void(const Bank&)>& work = begin_with_deposit);

}  // namespace flextx::test
