// Drives a target without libFuzzer: its seeds, mutations of them and random bytes, the same on every run.
#include <boost/algorithm/hex.hpp>
#include <iostream>
#include <random>

#include "tests/fuzz/target.hpp"

namespace flextx::test::fuzz {
namespace {

constexpr std::size_t runs = 5'000;

class Inputs {
 public:
  std::string number(std::size_t run) {
    if (run < seeds_.size()) return seeds_[run];
    std::string input = below(8) == 0 ? noise(below(200)) : any_seed();
    for (std::size_t count = 1 + below(3); count > 0; --count) mutate(input);
    return input;
  }

 private:
  std::size_t below(std::size_t limit) { return random_() % limit; }
  const std::string& any_seed() { return seeds_[below(seeds_.size())]; }

  std::string noise(std::size_t size) {
    std::string bytes(size, '\0');
    for (char& byte : bytes) byte = static_cast<char>(below(2) == 0 ? below(256) : below(5));
    return bytes;
  }

  void mutate(std::string& input) {
    const std::size_t at = below(input.size() + 1);
    const std::size_t size = 1 + below(8);
    const std::string& other = any_seed();
    switch (below(6)) {
      case 0: input.resize(at); break;
      case 1: input.erase(at, size); break;
      case 2: input.insert(at, other.substr(below(other.size() + 1), size)); break;
      case 3: input.replace(at, 4, 4, '\xFF'); break;
      default: input.replace(at, 1, noise(1));
    }
  }

  const std::vector<std::string> seeds_ = seeds();
  std::mt19937_64 random_{1};
};

int run_all() {
  Inputs inputs;
  for (std::size_t run = 0; run < runs; ++run) {
    const std::string input = inputs.number(run);
    try {
      // Without a terminator or spare room, so that a sanitizer sees a read past the end.
      const std::vector<char> exact(input.begin(), input.end());
      check({exact.data(), exact.size()});
    } catch (const std::exception& error) {
      std::cerr << error.what() << "\ninput: " << boost::algorithm::hex(input) << '\n';
      return 1;
    }
  }
  return 0;
}

}  // namespace
}  // namespace flextx::test::fuzz

int main() {
  return flextx::test::fuzz::run_all();
}  // NOLINT(bugprone-exception-escape): that fails the test
