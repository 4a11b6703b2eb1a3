//! Man pages and shell completions, made from a program's own command line so that they agree.
//!
//! `PROGRAM --write-manual DIR` writes them, laid out as under `/usr/share`. The option is for
//! packagers, so it is no part of the command line that it describes.

use std::path::Path;
use std::{env, fs, io, process};

use clap::{Command, CommandFactory};
use clap_complete::Shell;

const COMPLETIONS: [(Shell, &str); 3] = [
    (Shell::Bash, "bash-completion/completions"),
    (Shell::Fish, "fish/vendor_completions.d"),
    (Shell::Zsh, "zsh/vendor-completions"),
];

/// Writes the manual and exits, if the process's arguments ask for that.
pub fn write_if_asked<Arguments: CommandFactory>() {
    if let [_, option, folder] = &env::args_os().collect::<Vec<_>>()[..]
        && option == "--write-manual"
    {
        if let Err(error) = write(Arguments::command(), folder.as_ref()) {
            eprintln!("error: cannot write under {}: {error}", folder.display());
            process::exit(1);
        }
        process::exit(0)
    }
}

fn write(mut command: Command, share: &Path) -> io::Result<()> {
    let pages = share.join("man/man1");
    fs::create_dir_all(&pages)?;
    clap_mangen::generate_to(command.clone(), pages)?;

    let name = command.get_name().to_owned();
    for (shell, folder) in COMPLETIONS {
        let folder = share.join(folder);
        fs::create_dir_all(&folder)?;
        clap_complete::generate_to(shell, &mut command, &name, folder)?;
    }
    Ok(())
}
