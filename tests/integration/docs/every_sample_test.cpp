// What holds for every sample and link of the manual, including those that are added later.
#include <deque>
#include <flextx/plan.hpp>

#include "tests/integration/docs/reader.hpp"
#include "tests/support/catch.hpp"
#include "tests/support/process.hpp"
#include "tx_api/config/config.hpp"

namespace flextx::test {
namespace {

// These install, benchmark, or drive systemd or Docker, so they are parsed and never run. By page and
// heading, with how many sh samples it has.
const std::map<std::pair<std::string, std::string>, int> never_run{
    {{"README.md", "flextx"}, 1},
    {{"docs/getting-started.md", "On Debian 12 or 13"}, 2},
    {{"docs/recovery.md", "Starting it"}, 2},
    {{"docs/speed.md", "A transfer"}, 1},
    {{"docs/speed.md", "Beside release 1.0"}, 1}};

bool is_program(const Sample& sample) { return contains(sample.text, R"(\bint main\()"); }

// So that the compiler's messages name the page.
std::string located(const Sample& sample) {
  return "\n#line " + std::to_string(sample.line) + " \"" + sample.page + "\"\n" + sample.text;
}

// A fragment that defines a function stands at namespace scope. Any other is the body of a function.
std::string enclosed(const Sample& sample, const std::string& name) {
  if (contains(sample.text, R"((^|\n)\w[\w:<>, ]*[ *&]\w+\(.*\) \{)")) {
    return sample.language == "c" ? located(sample) : "namespace " + name + " {" + located(sample) + "}\n";
  }
  // A prototype of a function that the headers lack would compile, so each one is used first.
  std::string uses;
  for (const std::string& function : matches(sample.text, R"(\b((?:flextx|tx)_\w+)\()"))
    uses += "(void)" + function + ";";
  Sample body = sample;
  body.text = uses + body.text;
  return "void " + name + "(void) {" + located(body) + "}\n";
}

// Adds what a part of a configuration lacks.
std::string whole_configuration(std::string text) {
  if (!contains(text, R"((^|\n)name =)")) text.insert(0, "name = \"shop\"\n");
  if (!contains(text, R"(\[log\])")) text += "[log]\ndirectory = \"log\"\n";
  if (!contains(text, R"(\[(resources|peers)\.)")) text += "[resources.orders]\nurl = \"sqlite:orders.db\"\n";
  return text;
}

void check_flextx_command(const std::string& line) {
  const std::string command = line.substr(0, line.find(' '));
  const Ran help = run_cli({command, "--help"});
  CHECK_THAT(help.output, has("Usage: flextx " + command));
  for (const std::string& option : matches(line, R"( (--[-\w]+))"))
    CHECK(contains(help.output, " " + option + R"(\s)"));
}

void check_dev_command(const std::string& line) {
  static const std::string help = run({checkout / "dev", "help"}).output;
  // The benchmark takes long to build, so its source says what it accepts.
  static const std::string bench = read_file(checkout / "tests/bench/main.cpp");
  const std::string command = line.substr(0, line.find(' '));
  CHECK(contains(help, "\n  " + command + " "));
  for (const std::string& measure : matches(line, R"(^bench (\w+))"))
    CHECK(contains(bench, R"(\{")" + measure + "\","));
  for (const std::string& option : matches(line, R"( --([-\w]+))")) {
    const bool is_the_benchmarks = command == "bench" && contains(bench, R"(add\(")" + option + '"');
    CHECK((is_the_benchmarks || contains(help, " --" + option + R"(\s)")));
  }
}

TEST_CASE("every block of code names a language that these tests know") {
  const std::set<std::string> known{"c", "cpp", "toml", "sql", "sh", "cmake", "mermaid", "text"};
  for (const auto& [name, page] : manual()) {
    for (const Sample& sample : page.samples) {
      INFO(sample.place() << " is in '" << sample.language << "'");
      CHECK(known.contains(sample.language));
    }
  }
}

TEST_CASE("every sh and sql sample is run by a test unless it is listed as never run") {
  std::remove_const_t<decltype(never_run)> others;
  for (const std::string language : {"sh", "sql"}) {
    for (const Sample& sample : samples_in(language)) {
      if (Passage::any_has(sample)) continue;
      INFO(sample.place() << ": give it a Passage and a test, in passages_test.cpp");
      CHECK((language == "sh" && never_run.contains({sample.page, sample.heading})));
      ++others[{sample.page, sample.heading}];
    }
  }
  for (const auto& [section, count] : never_run) {
    INFO(section.first << ": " << section.second);
    CHECK(others[section] == count);
  }
}

TEST_CASE("every C and C++ sample compiles without a warning and every whole program links") {
  const auto [language, compiler, assumed] = GENERATE(table<std::string, std::string, std::string>(
      {{"c", "cc -std=c99", "#include <stdio.h>\n"},
       {"cpp", "c++ -std=c++20",
        "#include <flextx/flextx.hpp>\n#include <flextx/ots.hpp>\n#include <flextx/plan.hpp>\n"
        "#include <iostream>\nextern flextx::Manager manager;\n"}}));
  const std::string file = "sample." + language;
  const std::string compile = compiler + " -Wall -Werror " + file + " $(pkg-config --cflags libpqxx flextx) ";
  Shell shell;
  std::string fragments = "#include <flextx/flextx.h>\n#include <xa.h>\n" + assumed;
  int count = 0;
  for (const Sample& sample : samples_in(language)) {
    if (is_program(sample)) {
      shell.write(file, located(sample));
      shell.run(compile + "$(pkg-config --libs libpqxx flextx)");
    } else {
      fragments += enclosed(sample, "sample_" + std::to_string(++count));
    }
  }
  shell.write(file, fragments);
  shell.run(compile + "-c");
}

TEST_CASE("every toml sample is a configuration or a plan that flextx accepts") {
  const Scratch scratch;
  std::filesystem::copy(FLEXTX_FUSE, scratch.path());
  std::filesystem::create_directory(scratch / "secrets");
  scratch.write("secrets/stock", "secret");
  for (const Sample& sample : samples_in("toml")) {
    INFO(sample.place());
    std::deque<Variable> secrets;
    for (const std::string& name : matches(sample.text, R"(\$\{(\w+)\})"))
      secrets.emplace_front(name, "long-enough-for-a-secret");
    // Neither reader connects to anything.
    if (contains(sample.text, R"(\[\[step\]\])")) {
      CHECK_NOTHROW(Plan::load(scratch.write("plan.toml", sample.text)));
    } else {
      CHECK_NOTHROW(api::load_config(scratch.write("flextx.toml", whole_configuration(sample.text))));
    }
  }
}

TEST_CASE("every sh sample parses and uses only commands and options that exist") {
  const std::string start = R"((?:^|[\n;&|]|\b(?:sudo|do|then) )\s*(?:\w+=\S* )*)";
  const std::string arguments = R"( ([^\n;&|#]+))";
  for (const Sample& sample : samples_in("sh")) {
    INFO(sample.place() << '\n' << sample.text);
    CHECK(run({"bash", "-nc", sample.text}).status == 0);
    const std::string script = replaced(sample.text, R"(\\\n)", " ");
    for (const std::string& line : matches(script, (start + "flextx").append(arguments)))
      check_flextx_command(line);
    for (const std::string& line : matches(script, (start + R"(\./dev)").append(arguments)))
      check_dev_command(line);
  }
}

// One needs an installed flextx and the other builds all of it, which the package suite does already.
TEST_CASE("every line of a cmake sample is one that the package suite builds") {
  const std::string built =
      replaced(read_file(checkout / "tests/package/package_test.cpp"), R"(file://\S+)", "$${FLEXTX_GIT_URL}");
  for (const Sample& sample : samples_in("cmake")) {
    for (const std::string& line : lines_of(sample.text)) {
      INFO(sample.place() << ": " << line);
      CHECK((line.empty() || (line.ends_with(')') && built.find(line) != std::string::npos)));
    }
  }
}

TEST_CASE("every relative link leads to a file and every anchor to a heading") {
  for (const auto& [name, page] : manual()) {
    const std::string prose = replaced(page.prose, "`[^`]*`", "");
    for (const std::string& link : matches(prose, R"((?:\]\(|\n\[[^\]\n]+\]: +)([^)\s]+))")) {
      if (contains(link, R"(^\w+:)")) continue;
      INFO(name << " links to " << link);
      const std::size_t hash = link.find('#');
      std::filesystem::path target = name;
      if (hash != 0) target = (target.parent_path() / link.substr(0, hash)).lexically_normal();
      CHECK(std::filesystem::exists(checkout / target));
      if (hash != std::string::npos)
        CHECK((manual().contains(target) && manual().at(target).anchors.contains(link.substr(hash + 1))));
    }
  }
}

}  // namespace
}  // namespace flextx::test
