#include "cli/daemon/html.hpp"

#include "base/text.hpp"

namespace flextx::cli::page {
namespace {

constexpr std::string_view preamble = R"(<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'; img-src data:">
<meta http-equiv="refresh" content="10">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
<style>
:root { color-scheme: light dark; --line: #8884; --good: #2e9e5b; --busy: #3b82d6; --held: #d49a1a; --bad: #dc4446; --tone: #888 }
.good { --tone: var(--good) } .busy { --tone: var(--busy) } .held { --tone: var(--held) } .bad { --tone: var(--bad) }
body { font: 15px/1.45 system-ui, sans-serif; margin: 2rem auto; max-width: 75rem; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.4rem; margin: 0 } h2 { font-size: 1.1rem; margin: 2rem 0 .5rem } h3 { font-size: 1rem; margin: 1.5rem 0 .3rem }
code { font-size: .9em } small, th { font-size: .82rem } small, th, dt, .note { opacity: .72 } h3 small { font-weight: normal }
a { color: var(--busy); text-decoration: none } a:hover { text-decoration: underline } nav { margin-bottom: .6rem }
.banner { border-left: 4px solid var(--tone); padding: .5rem .8rem; background: #8881 }
.kind { border: 1px solid var(--tone); border-radius: 1em; padding: .05rem .55rem; font-size: .82rem; white-space: nowrap }
.wide { overflow-x: auto } table { border-collapse: collapse; width: 100% }
th, td { border-bottom: 1px solid var(--line); padding: .45rem 1.1rem .45rem 0; text-align: left; vertical-align: baseline; white-space: nowrap }
td small { display: block } td.what { white-space: normal; min-width: 17rem }
td:last-child { white-space: normal; width: 100%; min-width: 18rem; padding-right: 0 }
dl { display: grid; grid-template-columns: max-content 1fr; gap: .25rem 1.5rem } dd { margin: 0 } dd code { user-select: all }
svg text { fill: currentColor; font-size: 13px } svg .name { font-weight: 600 }
svg path { fill: none; stroke: #888 } svg marker path { fill: #888 }
svg rect { fill: var(--tone); fill-opacity: .15; stroke: var(--tone); stroke-width: 1.5 }
</style>
)";

}  // namespace

std::string escape(std::string_view text) {
  std::string safe;
  for (const char c : base::printable(text)) {
    const bool is_special = std::string_view("<>&\"'").find(c) != std::string_view::npos;
    is_special ? safe.append("&#").append(std::to_string(c)).append(";") : safe.append(1, c);
  }
  return safe;
}

std::string head(std::string_view title) {
  return std::string(preamble) + "<title>" + escape(title) + "</title>\n";
}

}  // namespace flextx::cli::page
