// Checks dashboards against Grafana's published schema, which is a set of TypeScript types.
//
//   node validate.cjs TOOLS DASHBOARD.json...
//
// TOOLS is the folder whose node_modules holds what package.json names. Prints a line for each
// fault, and exits with 1 if there is any.
const fs = require("node:fs");
const path = require("node:path");

const [tools, ...dashboards] = process.argv.slice(2).map(name => path.resolve(name));
const ts = require(path.join(tools, "node_modules/typescript"));

const PANELS = "@grafana/schema/dist/esm/raw/composable";
const TYPES = `
import * as schema from "@grafana/schema";
import * as stat from "${PANELS}/stat/panelcfg/x/StatPanelCfg_types.gen";
import * as timeseries from "${PANELS}/timeseries/panelcfg/x/TimeSeriesPanelCfg_types.gen";

// JSON spells an enum as its value.
type Json<T> = T extends string ? \`\${T}\` : T extends object ? { [K in keyof T]: Json<T[K]> } : T;
type dashboard = Json<schema.Dashboard>;
type statOptions = Json<stat.Options>;
type statCustom = undefined;
type timeseriesOptions = Json<timeseries.Options>;
type timeseriesCustom = Json<timeseries.FieldConfig>;
`;

// The dashboard's type leaves each panel's own settings open, so those get the panel's types.
function source(file) {
  const dashboard = JSON.parse(fs.readFileSync(file, "utf8"));
  const panels = dashboard.panels.filter(panel => panel.type !== "row");
  const values = [["dashboard", dashboard]].concat(
    panels.map(panel => [`${panel.type}Options`, panel.options]),
    panels.map(panel => [`${panel.type}Custom`, panel.fieldConfig.defaults.custom]),
  );
  const checks = values.map(([type, value], n) => `const v${n}: ${type} = ${JSON.stringify(value)};`);
  return TYPES + checks.join("\n");
}

// The sources exist only in memory, but beside node_modules, so that their imports resolve.
const sources = new Map(dashboards.map((file, n) => [path.join(tools, `${n}.ts`), file]));
const options = {
  strict: true,
  skipLibCheck: true,
  lib: ["lib.es5.d.ts"],
  types: [],
  moduleResolution: ts.ModuleResolutionKind.Node10,
};
const host = ts.createCompilerHost(options);
host.readFile = name => (sources.has(name) ? source(sources.get(name)) : ts.sys.readFile(name));

const faults = ts.getPreEmitDiagnostics(ts.createProgram([...sources.keys()], options, host));
for (const { file, messageText } of faults) {
  const message = ts.flattenDiagnosticMessageText(messageText, " ");
  console.log(`${sources.get(file?.fileName) ?? "schema"}: ${message}`);
}
process.exitCode = faults.length > 0 ? 1 : 0;
