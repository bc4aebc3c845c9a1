"""The options of PEST++. One is left out only if it is known to leave the problem as it is.

The names are those of the PEST++ manual, and of the program's own list of what it accepts.
"""

from asktell_adapters.files.text import FileError, listed
from asktell_adapters.pest.control_file import ControlFile
from asktell_adapters.pest.priors import PARCOV

CHANGES = "so the problem would not be the same"

_CARRIED_OVER = {
    "enforce_tied_bounds",
    "tpl_force_decimal",
    "pestmode",
    "ntplfle",
    "forecasts",
    "predictions",
    *PARCOV,
}
# PEST's own variables, which version 2 has among the options.
_CONTROL_DATA = """
    rstfle npar nobs npargp nprior nobsgp maxcompdim derzerolim ninsfle precis dpoint numcom jacfile
    messfile obsreref rlambda1 rlamfac phiratsuf phiredlam numlam jacupdate lamforgive derforgive
    relparmax facparmax facorig iboundstick upvecbend absparmax phiredswh noptswitch splitswh doaui
    dosenreuse boundscale noptmax phiredstp nphistp nphinored relparstp nrelpar phistopthresh
    lastrun phiabandon icov icor ieig ires jcosave verboserec jcosaveitn reisaveitn parsaveitn
    parsaverun svdmode maxsing eigthresh eigwrite phimlim phimaccept fracphim wfinit wfmin wfmax
    wffac wftol iregadj noptregadj regweightrat regsingthresh
"""
_SEARCH = """
    max_n_super super_eigthresh super_eigthres n_iter_base n_iter_super svd_pack super_relparmax
    max_super_frz_iter max_reg_iter lambdas lambda_scale_fac der_forgive base_jacobian
    base_jacobian_filename hotstart_resfile jac_scale upgrade_augment upgrade_bounds auto_norm
    mat_inv global_opt moea_name de_f de_cr de_pop_size de_max_gen de_dither_f random_seed rand_seed
    uncertainty par_sigma_range glm_num_reals glm_accept_mc_phi glm_rebase_super glm_normal_form
    glm_iter_mc
"""
_RUNS_AND_RECORDS = """
    max_run_fail overdue_resched_fac overdue_giveup_fac overdue_giveup_minutes yamr_poll_interval
    condor_submit_file num_tpl_ins_threads check_tplins forgive_unknown_args parse_only
    iteration_summary save_binary save_dense ensemble_output_precision
"""
# Each has ies_ before it. Those that change the weights or the readings are not among them.
_ENSEMBLES = """
    num_reals par_en parameter_ensemble obs_en observation_ensemble restart_par_en
    restart_parameter_ensemble restart_obs_en restart_observation_ensemble use_approx
    use_approximate_solution lambda_mults init_lam initial_lambda subset_size subset_how
    verbose_level use_prior_scaling bad_phi bad_phi_sigma include_base add_base use_empirical_prior
    group_draws enforce_bounds enforce_chglim save_binary localizer localize_how loc_type
    localization_type localizer_forgive_missing localizer_forgive_extra accept_phi_fac
    lambda_inc_fac lambda_dec_fac save_lambda_en save_lambda_ensembles num_threads csv_by_reals
    autoadaloc autoadaloc_sigma_dist autoadaloc_indicator_pars center_on no_noise save_rescov
    pdc_sigma_distance use_mda mda_init_fac mda_dec_fac upgrades_in_memory ordered_binary
    multimodal_alpha n_iter_mean n_iter_reinflate reinflate_factor update_by_reals run_realname
"""
_HARMLESS = {*(_SEARCH + _RUNS_AND_RECORDS).split(), *(f"ies_{own}" for own in _ENSEMBLES.split())}
# The run manager's, those for debugging, and those of the programs that calibrate nothing.
_HARMLESS_FAMILIES = ("panther_", "debug_", "glm_debug_", "ies_debug_", "gsa_", "sweep_")
# These change nothing while they are false, 0 or empty.
_SWITCHES = {
    "tie_by_group": "Make the parameters tied in its place",
    "additional_ins_delimiters": "Write those characters as markers in the instruction files",
    "fill_tpl_zeros": "Take it out if the model can read numbers that are padded with blanks",
    "ies_drop_conflicts": "Give those observations a weight of 0 in its place",
    "ies_reg_factor": "Give the parameters a prior in its place",
    "ies_reg_fac": "Give the parameters a prior in its place",
    "ies_phi_factors_by_real": "Put the weights that you want into the control file",
}


def is_on(control: ControlFile, name: str) -> bool:
    value = control.options.get(name, "").lower().strip(" ,")
    return bool(value.strip("0.")) and value.strip(".") not in ("false", "f")


def left_out(control: ControlFile) -> list[str]:
    """Refuses any option that is neither harmless nor carried over."""
    names = [
        name for name in control.options if name not in {*_CARRIED_OVER, *_CONTROL_DATA.split()}
    ]
    for name in names:
        if name in _SWITCHES and is_on(control, name):
            raise FileError(
                f"{control.path}: {name} cannot be carried over, {CHANGES}. {_SWITCHES[name]}"
            )
    unknown = [
        name
        for name in names
        if not (name in _HARMLESS or name in _SWITCHES or name.startswith(_HARMLESS_FAMILIES))
    ]
    if unknown:
        raise FileError(
            f"{control.path}: these options cannot be carried over, and may change the problem: "
            f"{listed(unknown)}. If they do not matter to the calibration, take them out"
        )
    return names
