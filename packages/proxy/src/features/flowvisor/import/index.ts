import { FaultError, decodeText } from '@flowprism/policy';
import type { SourceFile } from '@flowprism/policy';
import { readConfigJson } from './config-json.ts';
import { convertModel } from './convert.ts';
import type { Conversion } from './drafts.ts';
import { Findings } from './findings.ts';
import { readFirewallXml } from './firewall-xml.ts';
import type { PortNumbers } from './firewall-xml.ts';
import { readFvctlScript } from './fvctl-script.ts';

/** Tells the three formats apart by their first character. Throws a FaultError. */
export function importFile(source: SourceFile, ports: PortNumbers = new Map()): Conversion {
  const { file } = source;
  const text = decodeText(source);
  const findings = new Findings();
  const first = /^(?![ \t]*(?:#|\/\/|```))[ \t]*(\S)/m.exec(text)?.[1];
  let conversion: Conversion;
  if (first === '<') {
    conversion = { drafts: readFirewallXml(file, text, ports, findings), warnings: [] };
  } else {
    const model = first === '{' ? readConfigJson(source, findings) : readFvctlScript(file, text, findings);
    conversion = convertModel(model);
  }
  findings.throwFaults();
  if (conversion.drafts.length === 0) {
    const message =
      "no slice is defined here; give FlowVisor's config.json, a script of fvctl lines or an fsfw.xml";
    throw new FaultError([{ file, line: 1, column: 1, message }]);
  }
  // A range of VLANs is many rules, which all have the same to say.
  const all = [...findings.warnings, ...conversion.warnings];
  const warnings = [...new Map(all.map((it) => [`${it.at?.line} ${it.message}`, it])).values()];
  return {
    drafts: conversion.drafts,
    warnings: warnings.sort((a, b) => (a.at?.line ?? 0) - (b.at?.line ?? 0)),
  };
}
