// Requests as curl calls for a POSIX shell.

import { access, address } from "./api.js";

const quoted = (word) => (/^[\w./-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`);

/** Within -F, curl gives ; and , a meaning of its own, and takes - for its standard input. */
function formPath(name) {
  return /^\w[\w.-]*$/.test(name) ? name : `"./${name.replace(/["\\]/g, "\\$&")}"`;
}

/** `output` names the file that the reply goes to. */
function command({ json, file, calibration, output, ...target }) {
  const lines = [
    `curl --fail-with-body ${quoted(address(target))}`,
    access.required && '-H "Authorization: Bearer $HARMOPHASE_API_KEY"',
    json && `-d ${quoted(JSON.stringify(json))}`,
    calibration && `-F ${quoted(`calibration=<${formPath(calibration.name)}`)}`,
    file && `-F ${quoted(`file=@${formPath(file.name)}`)}`,
    output && `-o ${quoted(output)}`,
  ];
  return lines.filter(Boolean).join(" \\\n  ");
}

export class CurlPanel {
  constructor(view) {
    this.panel = view.querySelector(".curl");
    this.text = this.panel.querySelector("pre");
    this.button = this.panel.querySelector("button");
    this.button.addEventListener("click", () => this.#copy());
  }

  show(requests) {
    this.text.textContent = requests.map(command).join("\n\n");
    this.button.textContent = "Copy";
    this.panel.hidden = !requests.length;
  }

  async #copy() {
    try {
      await navigator.clipboard.writeText(this.text.textContent);
      this.button.textContent = "Copied";
    } catch {
      // Plain HTTP to another machine has no clipboard.
      getSelection().selectAllChildren(this.text);
      this.button.textContent = "Selected: copy it now";
    }
  }
}
