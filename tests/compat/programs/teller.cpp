// The `deposit` and `stay` of teller.c through the C++ API of release 1.0, which the logical log needs.
#include <unistd.h>

#include <flextx/flextx.hpp>
#include <iostream>

namespace {

void deposit(flextx::Manager& manager, const std::vector<std::string>& resources) {
#if __has_include(<flextx/batch.hpp>)
  // Today's build, whose labelled records release 1.0 has to read.
  flextx::Transaction transaction = manager.begin({.label = "deposit"});
#else
  flextx::Transaction transaction = manager.begin();
#endif
  for (const std::string& resource : resources) {
    if (&resource == &resources.back()) transaction.enlist("fuse");
    const flextx::Result result = transaction.execute(
        resource.substr(resource.find('=') + 1),
        "UPDATE accounts SET balance = balance + :n WHERE id = 1 AND :half < 0.75 AND :word = 'word'",
        {{"n", 1}, {"half", 0.5}, {"word", "word"}});
    if (result.row_count != 1) throw std::runtime_error(resource + " has no account");
  }
  transaction.commit();
}

}  // namespace

int main(int argc, char** argv) try {
  const std::vector<std::string> arguments(argv + 1, argv + argc);
  const bool stays = arguments.at(0) == "stay";
  const int times = stays ? 1 : std::stoi(arguments.at(1));
  flextx::Manager manager;
  for (int done = 0; done < times; ++done)
    deposit(manager, {arguments.begin() + (stays ? 1 : 2), arguments.end()});
  if (stays) pause();
  return 0;
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
